# Hydra's own settings. It writes nothing for a single run: apis guards and fills output_dir.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: default

hydra:
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    name: apis
    chdir: false
  callbacks:
    sweep_guard:
      _target_: apis_torch.cli.application.SweepGuard
  help:
    template: |
      apis recovers the hidden path of an SDE from noisy, partial observations.

      Usage: apis [-m] key=value ...

        apis experiment=nile
        apis model=ornstein_uhlenbeck data.path=levels.csv
        apis model=file model.path=my_model.py data.path=obs.xlsx controller=mlp
        apis model=one_compartment data.path=trial.csv data.series=subject
        apis experiment=network trainer=ddp trainer.devices=2 output_dir=runs/a
        apis -m experiment=network seed=0,1,2

      Data:
        data.path=FILE            CSV, TSV, aligned text, xlsx or Parquet
        data.time=NAME            the column of times, if it is not obvious
        data.values=[A,B]         the measured columns, if they are not obvious
        data.inputs=[C]           columns of covariates
        data.series=NAME          the column that labels several series
        data.time_unit=hour       the unit that dates are turned into; by default a day

      Run:
        task=fit                  estimate the model's parameters, then smooth
        fit.fixed=[A,B]           parameters that a fit leaves as they are
        dt=0.01                   the longest step; by default it is chosen for you
        check_step_size=true      smooth again with half the step, and compare
        particles=20000           the size of the final sample
        compile=false  threads=4  plain torch; the kernel's threads, by default all cores
        seed=1  dtype=float32     by default 0 and float64
        output_dir=FOLDER         by default a new one under outputs/
        resume=true               carry on from the checkpoint in output_dir
        overwrite=true            replace an earlier result in output_dir

      Choose with group=option:

      $APP_CONFIG_GROUPS
      To see every setting of a run, its model's parameters too, add --cfg job:

        apis model=double_well --cfg job

      --hydra-help lists Hydra's own flags.
