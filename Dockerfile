# UNTESTED: this image has never been built or run. See docs/installing.md.
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out \
 && /out/bin/pushcast init /out/etc \
 && sed -i 's|^data = "data" *|data = "/var/lib/pushcast/data"    |' /out/etc/pushcast.toml

FROM debian:bookworm-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --home-dir /var/lib/pushcast --shell /usr/sbin/nologin pushcast \
 && install -d -o pushcast -g pushcast -m 0750 /var/lib/pushcast
COPY --from=build /out/bin/ /usr/local/bin/
COPY --from=build /out/etc/ /etc/pushcast/
USER 10001:10001
WORKDIR /var/lib/pushcast
VOLUME /var/lib/pushcast
# Multicast does not cross Docker's bridge, so run it with --network host.
CMD ["pushcast", "serve", "--config", "/etc/pushcast/pushcast.toml"]
