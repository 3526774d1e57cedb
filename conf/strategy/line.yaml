name: line
_target_: calib.strategies.designs.line.Line
about: Fits the line along which two parameters trade off, so that later stages derive one of them.
_purpose_: Exploring and checking
_method_: fitting a line through the closest sets of a Latin hypercube
