# The demo in containers: `docker compose run --rm master`, then `docker compose down --volumes`.

x-pilotglm: &pilotglm
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  networks: [cluster]

# --insecure, because nothing outside this file can reach the internal network.
x-worker: &worker
  <<: *pilotglm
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
    command: [demo, --write-shards, /data]
    volumes: ["q1:/data/q1", "q2:/data/q2", "q3:/data/q3", "q4:/data/q4"]

  worker1:
    <<: *worker
    command: [worker, --data, /data/q1, --listen, "0.0.0.0:50051", --insecure]
    volumes: ["q1:/data/q1:ro"]

  worker2:
    <<: *worker
    command: [worker, --data, /data/q2, --listen, "0.0.0.0:50051", --insecure]
    volumes: ["q2:/data/q2:ro"]

  worker3:
    <<: *worker
    command: [worker, --data, /data/q3, --listen, "0.0.0.0:50051", --insecure]
    volumes: ["q3:/data/q3:ro"]

  worker4:
    <<: *worker
    command: [worker, --data, /data/q4, --listen, "0.0.0.0:50051", --insecure]
    volumes: ["q4:/data/q4:ro"]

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
