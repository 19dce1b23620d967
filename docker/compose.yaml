name: aisle

x-aisle: &aisle
  image: aisle:${TORCH_BUILD:-cpu}
  pull_policy: never
  init: true

services:
  postgres:
    image: postgres:15.14
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-mlflow} # reachable only on the Compose network
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=mlflow]
      interval: 2s
      retries: 30

  mlflow:
    <<: *aisle
    entrypoint: [mlflow, server]
    command:
      - --backend-store-uri=postgresql+psycopg2://mlflow:${POSTGRES_PASSWORD:-mlflow}@postgres/mlflow
      - --artifacts-destination=/opt/aisle/artifacts
      - --host=0.0.0.0
      - --port=5000
      - --workers=2
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
    environment:
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports:
      - 127.0.0.1:${MLFLOW_PORT:-5000}:5000
    volumes:
      - artifacts:/opt/aisle/artifacts
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:5000/health")
      interval: 3s
      retries: 40

  runner:
    <<: *aisle
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        TORCH_BUILD: ${TORCH_BUILD:-cpu}
    user: ${AISLE_USER:-1000:1000}
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
      MLFLOW_UI: http://127.0.0.1:${MLFLOW_PORT:-5000}
      TINI_KILL_PROCESS_GROUP: "1" # a stop signal reaches aisle-train, and not only its shell
    stop_grace_period: 60s
    volumes:
      - work:/opt/aisle/work
      - ${AISLE_INPUT:-..}:/input:ro
      - ../report/docker:/opt/aisle/report
    depends_on:
      mlflow: { condition: service_healthy }

volumes:
  database:
  artifacts:
  work:
