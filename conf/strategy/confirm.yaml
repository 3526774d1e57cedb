name: confirm
_target_: calib.strategies.designs.confirm.Confirm
about: Fits nothing. As a last stage, it checks the fitted values on another solver or size.
_purpose_: Exploring and checking
