# docs/tasks/deploying.md says how to write .env and secrets.env, which this file needs.
name: hookward

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  # Docker's default driver never rotates, and the gateway logs a line for each request.
  logging:
    driver: local

services:
  hookward:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    env_file: secrets.env
    environment:
      HOOKWARD_CONFIG: /etc/hookward/hookward.toml
      # For Prometheus. The port is not published, so it stays inside the compose network.
      HOOKWARD_ADMIN_LISTEN: 0.0.0.0:8081
      AMQP_URL: amqp://hookward:${RABBITMQ_PASSWORD:?set it in deploy/.env}@rabbitmq:5672
    ports: ["8080:8080"]
    volumes:
      # The folder, since a mounted file would keep its old content when an editor replaces it.
      - ./config:/etc/hookward:ro
      - store:/var/lib/hookward
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    ulimits:
      nofile: 65536
    stop_grace_period: 30s
    # No wait for its health: events are stored while the broker is away.
    depends_on: [rabbitmq]

  rabbitmq:
    <<: *service
    # Its data can go up only one minor version at a time; see docs/tasks/upgrading.md.
    image: rabbitmq:${RABBITMQ_VERSION:-4.3}-management
    # RabbitMQ files its data under the host name, so a new name would start it empty.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: hookward
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:?set it in deploy/.env}
    ports: ["127.0.0.1:5672:5672", "127.0.0.1:15672:15672"]
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    stop_grace_period: 1m

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../grafana:/etc/prometheus:ro
      - prometheus:/prometheus
    cap_drop: [ALL]

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/hookward.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    cap_drop: [ALL]
    depends_on: [prometheus]

volumes:
  store:
  rabbitmq:
  prometheus:
  grafana:
