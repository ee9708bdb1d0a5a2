# A cluster on one machine; see docs/deployment.md. It has no TLS or tokens, so its
# ports are published on loopback only.
x-node: &node
  image: ${RAMDUR_IMAGE:-ramdur}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  environment:
    RAMDUR_INSECURE: "true"

x-vnode: &vnode
  <<: *node
  environment:
    RAMDUR_INSECURE: "true"
    RAMDUR_JOIN: core1:7400,core2:7400,core3:7400
    RAMDUR_MAX_MEMORY: ${RAMDUR_MAX_MEMORY:-1GiB}

services:
  core1:
    <<: *node
    command: coreserver --name core1 --advertise core1:7400 ${RAMDUR_CORE1_FLAGS:-}
    volumes: ["core1:/data"]
  core2:
    <<: *node
    command: coreserver --name core2 --advertise core2:7400 --join core1:7400,core3:7400
    volumes: ["core2:/data"]
  core3:
    <<: *node
    command: coreserver --name core3 --advertise core3:7400 --join core1:7400,core2:7400
    volumes: ["core3:/data"]

  vnode1:
    <<: *vnode
    command: vnode --name vnode1 --advertise vnode1:7400
    ports:
      - 127.0.0.1:${RAMDUR_PORT-7400}:7400
      - 127.0.0.1:${RAMDUR_REDIS_PORT-7401}:6379
      - 127.0.0.1:${RAMDUR_HTTP_PORT-7402}:8080
  vnode2:
    <<: *vnode
    command: vnode --name vnode2 --advertise vnode2:7400
  vnode3:
    <<: *vnode
    command: vnode --name vnode3 --advertise vnode3:7400

  # Each is reached at its container's own host name.
  cache:
    <<: *vnode
    command: vnode --cache-only

volumes:
  core1:
  core2:
  core3:
