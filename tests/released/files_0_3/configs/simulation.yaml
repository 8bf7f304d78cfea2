# The paper's simulation. It needs no data.
# torchfrechet test --config configs/simulation.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/simulation
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: simulation}
model:
  class_path: torchfrechet.lightning.EstimatorComparison
data:
  class_path: torchfrechet.lightning.ShiftedCurves
  init_args:
    sigmas: [0.1, 0.25, 0.5, 1.0, 2.0]
    replications: 100
    n_curves: 15
    length: 128
    shift_variance: 0.004
    zero_sum: false
    seed: 0
