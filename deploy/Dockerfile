# scripts/image.sh builds this, with the static commands in bin/ and an empty data/.
FROM scratch
COPY bin/ /bin/
COPY --chown=65532:65532 data/ /data/
USER 65532:65532

# These are beyond loopback, so a node also needs TLS and tokens, or RAMDUR_INSECURE.
ENV PATH=/bin RAMDUR_DATA_DIR=/data RAMDUR_ADVERTISE=:7400 \
    RAMDUR_LISTEN=:7400 RAMDUR_REDIS_LISTEN=:6379 RAMDUR_HTTP_LISTEN=:8080
EXPOSE 7400 6379 8080
HEALTHCHECK --interval=5s --timeout=4s --start-period=1m CMD ["durclient", "--timeout", "3s", "ready"]
CMD ["coreserver"]
