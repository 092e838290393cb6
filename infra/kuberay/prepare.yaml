apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-prepare-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  entrypoint: >-
    python -m jobs.prepare fma s3://tsmnet/raw/fma_large.zip s3://tsmnet/shards/fma
