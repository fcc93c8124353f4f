# The demo in containers: `docker compose run --rm master`, then `docker compose down --volumes`.
# SHARD1 to SHARD4 give a worker your own file or folder; see docs/guides/run-in-containers.md.

x-pilotglm: &pilotglm
  image: ${PILOTGLM_IMAGE:-pilotglm}
  pull_policy: never  # `shards` builds it, and no registry's image of that name is ours
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  networks: [cluster]

# --insecure, because nothing outside this file can reach the internal network.
x-worker: &worker
  <<: *pilotglm
  command: [worker, --data, /shard, --listen, "0.0.0.0:50051", --insecure]
  depends_on:
    shards:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, pilotglm, health, --workers, "127.0.0.1:50051"]
    interval: 5s
    timeout: 10s
    retries: 12
  stop_grace_period: 35s

services:
  shards:
    <<: *pilotglm
    build:
      context: .
      args: [BUILD_IMAGE, RUN_IMAGE]
    command: [demo, --write-shards, /data]
    volumes: ["q1:/data/q1", "q2:/data/q2", "q3:/data/q3", "q4:/data/q4"]

  worker1:
    <<: *worker
    volumes: ["${SHARD1:-q1}:/shard:ro"]

  worker2:
    <<: *worker
    volumes: ["${SHARD2:-q2}:/shard:ro"]

  worker3:
    <<: *worker
    volumes: ["${SHARD3:-q3}:/shard:ro"]

  worker4:
    <<: *worker
    volumes: ["${SHARD4:-q4}:/shard:ro"]

  master:
    <<: *pilotglm
    command:
      - fit
      - I(arr_delay > 15) ~ hour + log(distance) + origin
      - --family=binomial
      - --test=origin
      - --workers=worker1:50051,worker2:50051,worker3:50051,worker4:50051
    depends_on:
      worker1:
        condition: service_healthy
      worker2:
        condition: service_healthy
      worker3:
        condition: service_healthy
      worker4:
        condition: service_healthy

networks:
  cluster:
    internal: true

volumes:
  q1:
  q2:
  q3:
  q4:
