FROM python:3.11-slim-bookworm

# PyTorch's build: cpu, or a CUDA build such as cu126 or cu130.
ARG TORCH_BUILD=cpu
ARG TORCH_INDEX=https://download.pytorch.org/whl/$TORCH_BUILD

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python -m venv /opt/aisle/venv
ENV PATH=/opt/aisle/venv/bin:$PATH

WORKDIR /opt/aisle/source
COPY constraints.txt ./
RUN pip install --index-url $TORCH_INDEX $(grep ^torch== constraints.txt)
COPY pyproject.toml README.md ./
COPY conf conf
COPY src src
RUN pip install -c constraints.txt ".[postgres]"
COPY --chmod=755 docker/sweep.sh /opt/aisle/venv/bin/aisle-sweep

# Open to any user id, so that the container can take the host user's and the report is theirs.
RUN mkdir -m 1777 /opt/aisle/work /opt/aisle/artifacts /opt/aisle/report
ENV HOME=/opt/aisle/work USER=aisle NUMBA_CACHE_DIR=/opt/aisle/work/.cache/numba
ENV MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI="" REPORT_FOLDER=/opt/aisle/report
USER 1000:1000
WORKDIR /opt/aisle/work
ENTRYPOINT ["aisle-sweep"]
CMD ["experiment=quick"]
