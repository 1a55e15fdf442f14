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

# Each mode is given, since a checkout has those of its owner's umask.
contents:
  - {src: "${DIST}/pocedge-linux-${ARCH}", dst: /usr/bin/pocedge, expand: true, file_info: {mode: 0o755}}
  - {src: deploy/pocedge.yaml, dst: /etc/pocedge/pocedge.yaml, type: config|noreplace, file_info: &readable {mode: 0o644}}
  - {src: deploy/package/logrotate, dst: /etc/logrotate.d/pocedge, type: config|noreplace, file_info: *readable}
  - {src: deploy/systemd/pocedge.service, dst: /usr/lib/systemd/system/, file_info: *readable}
  - {src: deploy/systemd/run-pocedge-bpf.mount, dst: /usr/lib/systemd/system/, file_info: *readable}
  - {src: deploy/systemd/sysusers.conf, dst: /usr/lib/sysusers.d/pocedge.conf, file_info: *readable}
  - {src: "${DIST}/share/man/*.1.gz", dst: /usr/share/man/man1/, expand: true, file_info: *readable}
  - {src: "${DIST}/share/completion.bash", dst: /usr/share/bash-completion/completions/pocedge, expand: true, file_info: *readable}
  - {src: "${DIST}/share/completion.fish", dst: /usr/share/fish/vendor_completions.d/pocedge.fish, expand: true, file_info: *readable}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/vendor-completions/_pocedge, expand: true, packager: deb, file_info: *readable}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/site-functions/_pocedge, expand: true, packager: rpm, file_info: *readable}
  - {src: deploy/prometheus/alerts.yaml, dst: /usr/share/pocedge/, file_info: *readable}
  - {src: deploy/grafana/dashboard.json, dst: /usr/share/pocedge/, file_info: *readable}
  - {src: docs/*.*, dst: /usr/share/doc/pocedge/, file_info: *readable}
  - {src: docs/contributing/*.*, dst: /usr/share/doc/pocedge/contributing/, file_info: *readable}
  - {src: LICENSE, dst: /usr/share/doc/pocedge/copyright, file_info: *readable}

scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
  postremove: deploy/package/postremove
