# TSM-Net as published. Keys that are left out have the authors' values; see docs/recipes.md.
# The paper gives no step counts, only a week on one P100 for each dataset.
# Nor does it give a batch size: 16 is the default of the authors' training script, while the
# settings released with their checkpoints say 2.
name: paper
model:
  architecture: neuralgram
  strides: [2, 2, 4, 8, 8]
stages:
  - {name: pretrain, data: musicnet, steps: 1000000}
  - {name: finetune, data: fma, steps: 1000000}
