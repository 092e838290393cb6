apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-stretch-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  entrypoint: >-
    python -m jobs.stretch s3://tsmnet/music s3://tsmnet/slow --speed 0.8
