# From the top of the repository: docker build -f deploy/Dockerfile -t pocedge .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN make build

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/pocedge /usr/bin/pocedge
# The user stays root, since container runtimes give added capabilities to no other.
# Run it with --cap-drop ALL and the three that docs/operating.md names.
ENTRYPOINT ["/usr/bin/pocedge"]
CMD ["serve"]
