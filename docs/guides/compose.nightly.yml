# An addition to docker-compose.yml, for refit-every-night.md. Every container mounts the folder
# SERVICE, and runs as SERVICE_USER so that it may write there.

x-service: &service
  user: ${SERVICE_USER}
  working_dir: /service
  volumes: ["${SERVICE}:/service"]

# --insecure, because nothing outside this file can reach the internal network.
x-worker: &worker
  <<: *service
  environment:
    PILOTGLM_CONFIG: pilotglm.toml
    PILOTGLM_INSECURE: "true"
  command: [worker, --table, flights=/shard, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:9090"]

services:
  worker1: *worker
  worker2: *worker
  worker3: *worker
  worker4: *worker
  master:
    <<: *service
    environment:
      PILOTGLM_CONFIG: pilotglm.toml
      PILOTGLM_INSECURE: "true"
      PILOTGLM_WORKERS: worker1:50051,worker2:50051,worker3:50051,worker4:50051
