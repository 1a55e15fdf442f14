version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocognit
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    # These rules are the tables of docs/contributing/architecture.md. Change both together.
    depguard:
      rules:
        public:
          list-mode: lax
          files: ["**/tbcp/**", "**/presession/**", "**/simultaneous/**", "**/sip/**", "**/bpf/**", "**/proxy/**", "!$test"]
          deny: &ours
            - {pkg: github.com/pocedge/pocedge, desc: "docs/contributing/architecture.md says what each package may import"}
          allow:
            - github.com/pocedge/pocedge/bpf
            - github.com/pocedge/pocedge/internal/host
            - github.com/pocedge/pocedge/proxy/internal
            - github.com/pocedge/pocedge/tbcp
        host:
          list-mode: lax
          files: ["**/internal/host/**", "**/internal/version/**", "!$test"]
          deny: *ours
        config:
          list-mode: lax
          files: ["**/internal/config/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        negotiate-and-talk:
          list-mode: lax
          files: ["**/internal/edge/negotiate/**", "**/internal/edge/talk/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        leg-and-dialect:
          list-mode: lax
          files: ["**/internal/edge/leg/**", "**/internal/edge/dialect/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/edge/negotiate
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        call:
          list-mode: lax
          files: ["**/internal/edge/call/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/edge/admission
            - github.com/pocedge/pocedge/internal/edge/dialect
            - github.com/pocedge/pocedge/internal/edge/leg
            - github.com/pocedge/pocedge/internal/edge/negotiate
            - github.com/pocedge/pocedge/internal/edge/routing
            - github.com/pocedge/pocedge/presession
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/simultaneous
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        admission-and-routing:
          list-mode: lax
          files: ["**/internal/edge/admission/**", "**/internal/edge/routing/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/sip
        registrar:
          list-mode: lax
          files: ["**/internal/edge/registrar/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/edge/admission
            - github.com/pocedge/pocedge/sip
        roster:
          list-mode: lax
          files: ["**/internal/edge/roster/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/admin/api
            - github.com/pocedge/pocedge/sip
        journal:
          list-mode: lax
          files: ["**/internal/edge/journal/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/edge/record
            - github.com/pocedge/pocedge/internal/node/store
            - github.com/pocedge/pocedge/internal/observe/charging
            - github.com/pocedge/pocedge/sip
        record:
          list-mode: lax
          files: ["**/internal/edge/record/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/edge/call
            - github.com/pocedge/pocedge/internal/edge/leg
            - github.com/pocedge/pocedge/internal/edge/registrar
            - github.com/pocedge/pocedge/internal/edge/talk
            - github.com/pocedge/pocedge/internal/node/store
            - github.com/pocedge/pocedge/presession
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/simultaneous
            - github.com/pocedge/pocedge/sip
        edge:
          list-mode: lax
          files: ["**/internal/edge/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/bpf
            - github.com/pocedge/pocedge/internal/admin/api
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/internal/edge/
            - github.com/pocedge/pocedge/internal/node/store
            - github.com/pocedge/pocedge/internal/observe$
            - github.com/pocedge/pocedge/internal/observe/charging
            - github.com/pocedge/pocedge/internal/observe/event
            - github.com/pocedge/pocedge/presession
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/simultaneous
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        edge-itself:
          list-mode: lax
          files: ["**/internal/edge/*.go", "!$test"]
          deny: 
            - {pkg: github.com/pocedge/pocedge/internal/observe/charging, desc: "tell an event instead"}
        observe:
          list-mode: lax
          files: ["**/internal/observe/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/admin/api
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/internal/observe/
            - github.com/pocedge/pocedge/presession
            - github.com/pocedge/pocedge/proxy
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        admin:
          list-mode: lax
          files: ["**/internal/admin/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/admin/
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/internal/edge$
            - github.com/pocedge/pocedge/internal/host
            - github.com/pocedge/pocedge/internal/observe/capture
            - github.com/pocedge/pocedge/internal/observe/ladder
            - github.com/pocedge/pocedge/internal/version
        node:
          list-mode: lax
          files: ["**/internal/node/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/bpf
            - github.com/pocedge/pocedge/internal/admin$
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/internal/edge$
            - github.com/pocedge/pocedge/internal/node
            - github.com/pocedge/pocedge/internal/observe/logging
            - github.com/pocedge/pocedge/internal/version
            - github.com/pocedge/pocedge/sip
        lab:
          list-mode: lax
          files: ["**/internal/lab/**", "!$test"]
          deny: *ours
          allow:
            - github.com/pocedge/pocedge/internal/config
            - github.com/pocedge/pocedge/internal/host
            - github.com/pocedge/pocedge/internal/lab
            - github.com/pocedge/pocedge/internal/observe/capture
            - github.com/pocedge/pocedge/internal/observe/ladder
            - github.com/pocedge/pocedge/sip
            - github.com/pocedge/pocedge/tbcp
        command:
          list-mode: lax
          files: ["**/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/pocedge/pocedge/internal/edge, desc: "an edge is started through internal/node"}
            - {pkg: github.com/pocedge/pocedge/internal/testkit, desc: "only tests import it"}
        machines:
          list-mode: strict
          files: ["**/presession/**", "**/simultaneous/**", "**/internal/edge/call/**", "**/internal/edge/dialect/**", "**/internal/edge/leg/**", "**/internal/edge/negotiate/**", "**/internal/edge/registrar/**", "**/internal/edge/talk/**", "!$test"]
          allow: [cmp, errors, fmt, maps, math, net/netip, net/url, regexp, slices, strconv, strings, time, github.com/pocedge/pocedge]
          deny:
            - {pkg: github.com/pocedge/pocedge/bpf, desc: "a machine does no I/O"}
            - {pkg: github.com/pocedge/pocedge/internal/host, desc: "a machine does no I/O"}
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
    - goimports
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
