# The paper's ECG study on the ventricular beats of the demo record, which needs no download.
# torchfrechet fit --config configs/ventricular_translation.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/ventricular_translation
  max_epochs: 2000  # a limit: the rho rule stops it sooner
  log_every_n_steps: 1
  enable_model_summary: false
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: ventricular_translation}
model:
  class_path: torchfrechet.lightning.DescentMean
  init_args:
    warp: translation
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
