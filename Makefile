# sudo takes Go's usual place out of PATH.
GO ?= $(if $(shell command -v go),go,$(or $(wildcard /usr/local/go/bin/go),go))
TESTFLAGS ?=
GOLANGCI_LINT := bin/tools/golangci-lint-v2.15.0
NFPM := bin/tools/nfpm-v2.48.0
APIDIFF := bin/tools/apidiff-v0.0.0-20261121134650-e1094eeca1b5

# The latest release, whose API the public packages must keep. After changing it, run `make record-api`.
RELEASED := f142728

VERSION ?= $(shell sh deploy/package/version)
ARCHES ?= amd64 arm64
FORMATS ?= deb rpm
BIN ?= bin/pocedge
DIST ?= dist
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false -ldflags "-s -X github.com/pocedge/pocedge/internal/version.release=$(VERSION)"

.PHONY: build run demo test test-quick test-cluster peers lint generate check-bpf check-api record-api package clean

build:
	$(BUILD) -o "$(BIN)" ./cmd/pocedge

run: build
	"$(BIN)" serve

demo: build
	"$(BIN)" demo

# Everything, the cluster's tests included. Only root's tests build packages.
test: peers $(if $(filter 0,$(shell id -u)),$(NFPM))
	@[ "$$(id -u)" = 0 ] || echo "Not root: the tests in network namespaces will be skipped."
	$(GO) test $(TESTFLAGS) ./...

# What needs only Go: no root, no peer and no pocedge binary. See testenv.SkipIfShort.
# Most of its time goes into linking, which can go on while other packages' tests wait for timers.
test-quick:
	CGO_ENABLED=0 $(GO) test -short -vet=off -p $$((2 * $$(nproc))) $(TESTFLAGS) ./...

test-cluster: peers
	$(GO) test $(TESTFLAGS) ./e2e/cluster

# The programs that the tests run against.
peers:
	@sh .ci/peers

lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run ./...

# Rebuilds the committed BPF objects from their C source.
generate: peers
	$(GO) generate ./...

# Also part of `make test`; here a missing compiler is a failure.
check-bpf: peers
	CI=true $(GO) test -count=1 -run TestObjectsMatchSource ./bpf ./internal/lab/bench/traffic

# Fails if a public package has lost or changed anything that the release exported.
check-api: $(APIDIFF)
	GO="$(GO)" bash .ci/api check $(APIDIFF) $(RELEASED)

# Rewrites the committed record that check-api reads. Only this needs the release in git's history.
record-api: $(APIDIFF)
	GO="$(GO)" bash .ci/api record $(APIDIFF) $(RELEASED)

# Static binaries and packages. The host's own binary writes the manual and the completions.
package: $(NFPM)
	rm -rf "$(DIST)/share"
	$(BUILD) -o "$(DIST)/share/pocedge" ./cmd/pocedge
	cd "$(DIST)/share" && ./pocedge manual man && gzip -9n man/*.1 && \
		for shell in bash zsh fish; do ./pocedge completion $$shell >completion.$$shell || exit; done
	for arch in $(ARCHES); do \
		GOOS=linux GOARCH=$$arch $(BUILD) -o "$(DIST)/pocedge-linux-$$arch" ./cmd/pocedge || exit; \
		for format in $(FORMATS); do \
			ARCH=$$arch VERSION="$(VERSION)" DIST="$(DIST)" $(NFPM) package -f deploy/package/nfpm.yaml -p $$format -t "$(DIST)" || exit; \
		done; \
	done
	rm -r "$(DIST)/share"

# Tools are built outside the module, which keeps their dependencies out of go.mod.
bin/tools/golangci-lint-%:
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*
	mv bin/tools/golangci-lint $@

bin/tools/nfpm-%:
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$*
	mv bin/tools/nfpm $@

bin/tools/apidiff-%:
	GOBIN="$(CURDIR)/bin/tools" $(GO) install golang.org/x/exp/cmd/apidiff@$*
	mv bin/tools/apidiff $@

clean:
	rm -rf bin dist
