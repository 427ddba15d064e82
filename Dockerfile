# The builder needs only Go on its PATH and a bundle of CA certificates: no step
# uses a shell.
ARG BUILDER=golang:1.26

FROM ${BUILDER} AS build
ENV CGO_ENABLED=0
WORKDIR /empty
WORKDIR /src
COPY . .
RUN ["go", "build", "-trimpath", "-ldflags=-s -w", "-o", "/onefold", "./cmd/onefold"]

FROM scratch
LABEL org.opencontainers.image.title="Onefold" \
      org.opencontainers.image.description="A deduplicating S3 gateway" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /empty /data
COPY --from=build --chown=65532:65532 /empty /tmp
COPY --from=build /onefold /usr/bin/onefold
ENV ONEFOLD_DATA=/data ONEFOLD_LISTEN=:9000 ONEFOLD_ADMIN_LISTEN=:9001
USER 65532:65532
EXPOSE 9000 9001
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["onefold", "health"]
ENTRYPOINT ["onefold"]
CMD ["serve"]
