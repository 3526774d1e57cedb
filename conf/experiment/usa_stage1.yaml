defaults:
  - zambia_stage1
  - _self_

about: Cervical cancer, stage 1, on the tables of the USA, which have no HIV.

model:
  inputs: shipped:cervical/usa
