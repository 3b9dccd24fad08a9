# What one.yaml and fleet.yaml both need. docs/tasks/deploying.md says how to apply them.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hookward
data:
  hookward.toml: |
    edition = 2

    [server]
    drain = "10s"    # "0s" with one.yaml, where no other gateway can take over
    # trusted_proxies = ["10.0.0.0/8"]    # your ingress controller's pods

    [admin]
    listen = "0.0.0.0:8081"

    [sources.stripe]
    secrets = [{ env = "STRIPE_WEBHOOK_SECRET" }]

    [destinations.rabbitmq]
    type = "amqp"
    url = { env = "AMQP_URL" }
---
# Point your Ingress or Gateway at this. The admin port is left out on purpose.
apiVersion: v1
kind: Service
metadata:
  name: hookward
spec:
  selector:
    app.kubernetes.io/name: hookward
  ports:
    - name: webhooks
      port: 80
      targetPort: webhooks
---
# The admin listener is plain HTTP and serves /metrics with no token. `kubectl port-forward` is not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hookward
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: hookward
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: webhooks
    - ports:
        - port: admin
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
