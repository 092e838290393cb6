apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-train-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  entrypoint: >-
    python -m jobs.train paper --workers 4 --out s3://tsmnet/runs/paper
    --data musicnet=s3://tsmnet/shards/musicnet --data fma=s3://tsmnet/shards/fma
