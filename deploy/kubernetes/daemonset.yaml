# An edge on each node that has the label pocedge=on. docs/operating.md gives the steps.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pocedge
data:
  pocedge.yaml: |
    access:
      sip: [udp://0.0.0.0:5060, tcp://0.0.0.0:5060]
    core:
      sip: [udp://0.0.0.0:5062, tcp://0.0.0.0:5062]
      controllers:
        - {domain: "*", uri: "sip:198.51.100.10:5060"}
    factory: sip:factory@poc.example
    users: {file: /etc/pocedge-secrets/users}
    admin: {listen: 0.0.0.0:9360, token_file: /etc/pocedge-secrets/token}
    state: {dir: /var/lib/pocedge}
    charging: {file: /var/log/pocedge/charging.jsonl}
    log: {format: json}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: pocedge
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pocedge}
  updateStrategy:
    # The old pod must free the ports before the new one starts. Calls go on in the kernel meanwhile.
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pocedge}
    spec:
      nodeSelector: {pocedge: "on"}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      containers:
        - name: pocedge
          image: pocedge # where you pushed the image of deploy/Dockerfile
          imagePullPolicy: IfNotPresent
          args: [serve, -c, /etc/pocedge/pocedge.yaml]
          ports:
            - {name: admin, containerPort: 9360}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          resources:
            # No limit on CPU: a throttled edge delays floor messages.
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            # Kubernetes gives added capabilities to no other user.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            # The runtimes' own AppArmor profile forbids writing under /sys/fs/bpf.
            appArmorProfile: {type: Unconfined}
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN]
          volumeMounts:
            - {name: config, mountPath: /etc/pocedge, readOnly: true}
            - {name: secrets, mountPath: /etc/pocedge-secrets, readOnly: true}
            - {name: state, mountPath: /var/lib/pocedge}
            - {name: charging, mountPath: /var/log/pocedge}
            - {name: pins, mountPath: /sys/fs/bpf}
      volumes:
        - name: config
          configMap: {name: pocedge}
        - name: secrets
          secret: {secretName: pocedge, defaultMode: 256} # 0400
        - name: state
          hostPath: {path: /var/lib/pocedge, type: DirectoryOrCreate}
        - name: charging
          hostPath: {path: /var/log/pocedge, type: DirectoryOrCreate}
        - name: pins
          hostPath: {path: /sys/fs/bpf, type: Directory}
