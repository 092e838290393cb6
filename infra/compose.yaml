# Ray, MLflow with PostgreSQL, and an S3 server on one machine. See docs/cluster.md.
name: tsmnet

x-secrets: &s3-secrets
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose one}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose one}

x-s3: &s3-client
  <<: *s3-secrets
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_DEFAULT_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"

x-tsmnet: &tsmnet
  image: tsmnet:cpu
  pull_policy: never  # built from the Dockerfile here; no registry has it
  init: true

x-ray: &ray
  <<: *tsmnet
  shm_size: 4gb
  restart: unless-stopped
  environment:
    <<: *s3-client
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?make one with openssl rand -hex 32}
    MLFLOW_TRACKING_URI: http://mlflow:5000

services:
  ray-head:
    <<: *ray
    command: ray start --head --block --num-cpus=0 --port=6379 --dashboard-host=0.0.0.0 --disable-usage-stats
    ports: ["127.0.0.1:8265:8265"]
    depends_on:
      mlflow: {condition: service_healthy}

  ray-worker:
    <<: *ray
    command: ray start --block --address=ray-head:6379 --num-cpus=${WORKER_CPUS:-2}
    deploy: {replicas: 2}
    depends_on: [ray-head]

  ray-gpu-worker:
    <<: *ray
    image: tsmnet:cuda
    profiles: [gpu]
    command: ray start --block --address=ray-head:6379
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
    depends_on: [ray-head]

  mlflow:
    <<: *tsmnet
    restart: unless-stopped
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 2
      --backend-store-uri postgresql+psycopg2://mlflow@postgres/mlflow
      --artifacts-destination s3://tsmnet/mlflow
    environment:
      <<: *s3-client
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose one}
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,localhost:5000,127.0.0.1:5000
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"  # or it starts idle processes
    ports: ["127.0.0.1:5000:5000"]
    healthcheck:
      test: [CMD, wget, -q, -O-, "http://127.0.0.1:5000/health"]
      interval: 5s
      retries: 30
    depends_on:
      postgres: {condition: service_healthy}
      bucket: {condition: service_completed_successfully}

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose one}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, mlflow]
      interval: 5s
      retries: 30

  s3:
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    # With preallocation, a bucket takes gigabytes of disk before it holds anything.
    command: >-
      server -s3 -dir=/data -volume.max=0 -master.volumeSizeLimitMB=1024
      -master.volumePreallocate=false
    environment: *s3-secrets
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["s3:/data"]

  bucket:
    <<: *tsmnet
    command:
      - python
      - -c
      - import s3fs; s3fs.S3FileSystem().makedirs("tsmnet", exist_ok=True)
    environment:
      <<: *s3-client
      AWS_RETRY_MODE: standard
      AWS_MAX_ATTEMPTS: "15"  # until the server has started
    depends_on: [s3]

volumes:
  postgres:
  s3:
