GO ?= go
TESTFLAGS ?=
GOLANGCI_LINT := bin/tools/golangci-lint-v2.15.0

.PHONY: build run demo test peers lint generate check-bpf clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/pocedge ./cmd/pocedge

run: build
	bin/pocedge serve

demo: build
	bin/pocedge demo

test: peers
	@[ "$$(id -u)" = 0 ] || echo "Not root: the tests in network namespaces will be skipped."
	$(GO) test $(TESTFLAGS) ./...

# The programs that the tests run against.
peers:
	@sh .ci/peers

lint: $(GOLANGCI_LINT)
	$(GO) vet ./...
	$(GOLANGCI_LINT) run ./...

bin/tools/golangci-lint-%:
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*
	mv bin/tools/golangci-lint $@

# Rebuilds the committed BPF objects from their C source.
generate: peers
	$(GO) generate ./...

# Also part of `make test`; here a missing compiler is a failure.
check-bpf: peers
	CI=true $(GO) test -count=1 -run TestObjectsMatchSource ./bpf ./internal/bench/traffic

clean:
	rm -rf bin
