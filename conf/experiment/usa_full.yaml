defaults:
  - zambia_full
  - _self_

about: Cervical cancer in full, on the tables of the USA, which have no HIV.

model:
  inputs: shipped:cervical/usa
