# The paper's ECG study on the ventricular beats of the demo record, which needs no download.
# torchfrechet fit --config configs/ventricular_nonrigid.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/ventricular_nonrigid
  max_epochs: 2000  # a limit: the rho rule stops it sooner
  log_every_n_steps: 1
  enable_model_summary: false
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: ventricular_nonrigid}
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
    record: null
    seconds: 300
    window: [0.3, 0.4]
    group: 1
    smoothing: wavelet
