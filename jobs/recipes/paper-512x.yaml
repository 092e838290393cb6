# One Neuralgram frame for 512 samples, from the paper's study of compression ratios.
base: paper
name: paper-512x
model:
  strides: [2, 2, 2, 8, 8]
