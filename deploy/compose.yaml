# DBS_DATA=/path/to/folder docker compose -f deploy/compose.yaml up --build --exit-code-from job
#
# The folder holds job.toml and the scenes. Anyone who can reach the scheduler's port can run
# code on the workers, so the ports are published on loopback only.
x-dbs: &dbs
  image: dbs
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  user: "${DBS_USER:-1000:1000}"
  volumes: ["${DBS_DATA:?set DBS_DATA to the folder that holds job.toml}:/data"]

services:
  scheduler:
    <<: *dbs
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]

  worker:
    <<: *dbs
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GB, --no-dashboard]
    deploy: { replicas: 2 }
    depends_on: [scheduler]

  job:
    <<: *dbs
    command: [dbs, run, /data/job.toml, --scheduler, "tcp://scheduler:8786", --wait, "120"]
    depends_on: [worker]
