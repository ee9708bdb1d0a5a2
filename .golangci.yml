version: "2"

run:
  build-tags: [release]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - predeclared
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    # The layers of docs/design.md. Tests, rigs, embedded and the harness may import anything.
    depguard:
      rules:
        data:
          list-mode: lax
          files: ["${base-path}/internal/data/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "data imports no other layer"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
        sys:
          list-mode: lax
          files: ["${base-path}/internal/sys/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "sys imports only data"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
        net:
          list-mode: lax
          files: ["${base-path}/internal/net/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "net imports only data and sys"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
        parts:
          list-mode: lax
          files: ["${base-path}/broadcast/**", "${base-path}/certifier/**", "${base-path}/checkpoint/**", "${base-path}/mvstore/**", "${base-path}/partition/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "the paper's parts import only data, sys and net"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
        library:
          list-mode: lax
          files: ["${base-path}/client/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "the library links nothing that only servers need"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/bell
            - github.com/ramdur/ramdur/internal/net/retry
            - github.com/ramdur/ramdur/internal/net/security
            - github.com/ramdur/ramdur/internal/net/transport
            - github.com/ramdur/ramdur/internal/net/wire
            - github.com/ramdur/ramdur/client
        admin:
          list-mode: lax
          files: ["${base-path}/internal/admin/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "the operator's requests reach a server only over the network"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
            - github.com/ramdur/ramdur/checkpoint
        servers:
          list-mode: lax
          files: ["${base-path}/vnode/**", "${base-path}/internal/server/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "a server imports no client, Redis port, command or rig"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
            - github.com/ramdur/ramdur/internal/server/
            - github.com/ramdur/ramdur/broadcast
            - github.com/ramdur/ramdur/certifier
            - github.com/ramdur/ramdur/checkpoint
            - github.com/ramdur/ramdur/mvstore
            - github.com/ramdur/ramdur/partition
        redis:
          list-mode: lax
          files: ["${base-path}/internal/redis/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "the Redis port stands on the service alone"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
            - github.com/ramdur/ramdur/internal/server/service
            - github.com/ramdur/ramdur/internal/redis
        daemons:
          list-mode: lax
          files: ["${base-path}/cmd/coreserver/**", "${base-path}/cmd/vnode/**", "${base-path}/cmd/internal/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "the server commands import no client or rig"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
            - github.com/ramdur/ramdur/internal/server/
            - github.com/ramdur/ramdur/internal/redis
            - github.com/ramdur/ramdur/vnode
            - github.com/ramdur/ramdur/cmd/internal/
        durclient:
          list-mode: lax
          files: ["${base-path}/cmd/durclient/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "durclient imports the library and the operator's requests"}]
          allow:
            - github.com/ramdur/ramdur/internal/data/
            - github.com/ramdur/ramdur/internal/sys/
            - github.com/ramdur/ramdur/internal/net/
            - github.com/ramdur/ramdur/client
            - github.com/ramdur/ramdur/checkpoint
            - github.com/ramdur/ramdur/internal/admin
            - github.com/ramdur/ramdur/internal/server/core # restore builds a data directory
            - github.com/ramdur/ramdur/internal/rig/workload # the load of bench
            - github.com/ramdur/ramdur/cmd/durclient/
        examples:
          list-mode: lax
          files: ["${base-path}/examples/**", "!$test"]
          deny: [{pkg: github.com/ramdur/ramdur, desc: "an example imports only what an application can"}]
          allow:
            - github.com/ramdur/ramdur/client
            - github.com/ramdur/ramdur/embedded
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
        - (*github.com/ramdur/ramdur/client.DB).Close
    nolintlint:
      require-explanation: true
      require-specific: true

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
