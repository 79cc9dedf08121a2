# docker compose up --build --scale worker=4
# Set REDIS_PASSWORD (letters and digits) and TAILGAUGE_API_KEYS in the environment or in a file named .env.

x-redis-url: &redis-url redis://:${REDIS_PASSWORD:-tailgauge}@redis:6379/0

x-tailgauge: &tailgauge
  build: .
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7.2-alpine
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory
      - ${REDIS_MAXMEMORY:-2gb}
      - --requirepass
      - ${REDIS_PASSWORD:-tailgauge}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:-tailgauge}
    restart: unless-stopped
    volumes: [jobs:/data]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30

  api:
    <<: *tailgauge
    command: [api]
    environment:
      TAILGAUGE_REDIS_URL: *redis-url
      TAILGAUGE_API_KEYS: ${TAILGAUGE_API_KEYS:-}
      # Only the host's loopback reaches the port. Set keys before you publish it further.
      TAILGAUGE_ALLOW_UNAUTHENTICATED: "true"
      TAILGAUGE_ALLOWED_HOSTS: api
    ports: ["127.0.0.1:8000:8000"]

  worker:
    <<: *tailgauge
    command: [worker]
    environment:
      TAILGAUGE_REDIS_URL: *redis-url
    volumes: [kernels:/cache]
    healthcheck:
      disable: true # a worker has no port: the API's /readyz counts them

volumes:
  jobs:
  kernels:
