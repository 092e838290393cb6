apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: tsmnet-evaluate-
spec:
  clusterSelector:
    ray.io/cluster: tsmnet
  submissionMode: HTTPMode  # the operator submits it, with the cluster's token
  entrypoint: >-
    python -m jobs.evaluate s3://tsmnet/shards/fma --out s3://tsmnet/reports/paper
    --model hybrid --model models:/paper/1 --device gpu
