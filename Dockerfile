# The full image has the C compiler that the kernel's inner loops need; the slim one runs them.
ARG BUILD_IMAGE=python:3.13-bookworm
ARG RUN_IMAGE=python:3.13-slim-bookworm

FROM ${BUILD_IMAGE} AS build
COPY . /source
RUN python3 -m venv /opt/pilotglm && /opt/pilotglm/bin/pip install --no-cache-dir '/source[demo,report]'

FROM ${RUN_IMAGE}
COPY --from=build /opt/pilotglm /opt/pilotglm
ENV PATH=/opt/pilotglm/bin:$PATH
# A new named volume takes the owner of the folder that it is first mounted on.
RUN useradd --uid 10001 --create-home pilotglm \
    && install -d -o pilotglm /data /data/q1 /data/q2 /data/q3 /data/q4
USER 10001
ENTRYPOINT ["pilotglm"]
CMD ["--help"]
