# From the repository's root: docker build -f deploy/Dockerfile -t lagwise:0.1.0 .
FROM python:3.12-bookworm AS build
COPY . /source
RUN python -m venv /opt/lagwise \
    && /opt/lagwise/bin/pip install --no-cache-dir "/source[locust]"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/lagwise /opt/lagwise
ENV PATH=/opt/lagwise/bin:$PATH HOME=/tmp
USER 10001:10001
WORKDIR /tmp
EXPOSE 8080 8081 9000
ENTRYPOINT ["lagwise"]
CMD ["--help"]
