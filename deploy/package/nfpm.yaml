# The .deb and .rpm. `make package` sets ARCH, VERSION and DIST.
name: pocedge
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The pocedge project
homepage: https://github.com/pocedge/pocedge
license: Apache-2.0
description: |
  Push-to-talk edge between handsets and controlling servers
  The Participating function of OMA Push-to-talk over Cellular. It speaks SIP,
  relays floor messages and forwards media in the kernel with eBPF.
depends: [systemd]
recommends: [logrotate]
umask: 0o022

contents:
  - {src: "${DIST}/pocedge-linux-${ARCH}", dst: /usr/bin/pocedge, expand: true, file_info: {mode: 0o755}}
  - {src: deploy/pocedge.yaml, dst: /etc/pocedge/pocedge.yaml, type: config|noreplace}
  - {src: deploy/package/logrotate, dst: /etc/logrotate.d/pocedge, type: config|noreplace}
  - {src: deploy/systemd/pocedge.service, dst: /usr/lib/systemd/system/}
  - {src: deploy/systemd/run-pocedge-bpf.mount, dst: /usr/lib/systemd/system/}
  - {src: deploy/systemd/sysusers.conf, dst: /usr/lib/sysusers.d/pocedge.conf}
  - {src: "${DIST}/share/man/*.1.gz", dst: /usr/share/man/man1/, expand: true}
  - {src: "${DIST}/share/completion.bash", dst: /usr/share/bash-completion/completions/pocedge, expand: true}
  - {src: "${DIST}/share/completion.fish", dst: /usr/share/fish/vendor_completions.d/pocedge.fish, expand: true}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/vendor-completions/_pocedge, expand: true, packager: deb}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/site-functions/_pocedge, expand: true, packager: rpm}
  - {src: deploy/prometheus/alerts.yaml, dst: /usr/share/pocedge/}
  - {src: deploy/grafana/dashboard.json, dst: /usr/share/pocedge/}
  - {src: docs/*.md, dst: /usr/share/doc/pocedge/}
  - {src: LICENSE, dst: /usr/share/doc/pocedge/copyright}

scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
  postremove: deploy/package/postremove
