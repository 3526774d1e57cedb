name: cervical
_target_: calib.models.cervical.Cervical
about: HPV, cervical cancer and HIV in one country's women. `inputs` is the folder of its tables.
solver: cohort
women: 100000
local_detection: 0
smoothing: 0
