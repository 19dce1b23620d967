name: aisle

x-aisle: &aisle
  image: aisle:${TORCH_BUILD:-cpu}
  pull_policy: never
  init: true

x-postgres: &postgres postgres:15.14
x-password: &password ${POSTGRES_PASSWORD:-mlflow} # reachable only on the Compose network

services:
  postgres:
    image: *postgres
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: *password
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=mlflow]
      interval: 2s
      retries: 30

  # A volume keeps its first password. The database trusts its own loopback, so set it from there.
  password:
    image: *postgres
    network_mode: service:postgres
    entrypoint: [sh, -c]
    command:
      - |
        psql --host=127.0.0.1 --username=mlflow --set=ON_ERROR_STOP=1 <<'END'
        \getenv password PGPASSWORD
        ALTER ROLE mlflow PASSWORD :'password'
        END
    environment:
      PGPASSWORD: *password
    depends_on:
      postgres: { condition: service_healthy }

  mlflow:
    <<: *aisle
    entrypoint: [mlflow, server]
    command:
      - --backend-store-uri=postgresql+psycopg2://mlflow@postgres/mlflow
      - --artifacts-destination=/opt/aisle/artifacts
      - --host=0.0.0.0
      - --port=5000
      - --workers=2
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
    environment:
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      PGPASSWORD: *password # in the URI, @ and % would need escaping
    ports:
      - 127.0.0.1:${MLFLOW_PORT:-5000}:5000
    volumes:
      - artifacts:/opt/aisle/artifacts
    depends_on:
      password: { condition: service_completed_successfully }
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
