# One image with `logboom` and `logboom-operator` on its PATH, the libraries that they load, the public
# authorities, and nothing else.
ARG BUILD_IMAGE=rust:1.95-bookworm

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked -p logboom -p logboom-operator \
    && install -s -D -t /image/usr/local/bin target/release/logboom target/release/logboom-operator \
    && cp --dereference --parents $(ldd /image/usr/local/bin/* | grep -oP '/\S+(?= \(0x)' | sort -u) /image \
    && cp --parents /etc/ssl/certs/ca-certificates.crt /image \
    && mkdir /home-folder

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /home-folder /var/lib/logboom
ENV PATH=/usr/local/bin
WORKDIR /var/lib/logboom
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 3100
ENTRYPOINT ["logboom"]
