# The paper's ECG study on the first minute of MIT-BIH record 217, which is paced.
# torchfrechet fit --config configs/arrhythmia_nonrigid.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/arrhythmia_nonrigid
  max_epochs: 2000  # a limit: the rho rule stops it sooner
  log_every_n_steps: 1
  enable_model_summary: false
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: arrhythmia_nonrigid}
model:
  class_path: torchfrechet.lightning.DescentMean
  init_args:
    warp: diffeomorphic
    n_basis: 10
    integrator: adjoint
    method: rk4
    kappa: 2.0
    rho: 1.0e-4
data:
  class_path: torchfrechet.lightning.RecordBeats
  init_args:
    record: 217
    folder: null  # TORCHFRECHET_DATA
    seconds: 60
    window: [0.4, 0.4]
    smoothing: wavelet
