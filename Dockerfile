# One image with `logboom` and `logboom-operator` on its PATH.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked -p logboom -p logboom-operator \
    && install -s -D -t /programs target/release/logboom target/release/logboom-operator

FROM ${BASE_IMAGE}
COPY --from=build /programs/ /usr/local/bin/
RUN install -d -o 65532 -g 65532 /var/lib/logboom
WORKDIR /var/lib/logboom
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 3100
ENTRYPOINT ["logboom"]
