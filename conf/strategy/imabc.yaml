name: imabc
_target_: calib.strategies.abc.imabc.IMABC
about: Incremental mixture ABC. A posterior when each target must lie within its own interval.
