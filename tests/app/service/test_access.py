"""Keys, origins and host names."""

import pytest

from tests.jobs import request
from tests.services import Process

ALICE, BOB = ({"Authorization": f"Bearer {key}"} for key in ("first-key-0123", "second-key-456"))
FRIEND = "https://risk.example.com"


def test_a_key_sees_only_its_own_jobs(start_service):
    service = start_service("--workers=0", env={"TAILGAUGE_API_KEYS": "first-key-0123, second-key-456"})
    client = service.client
    for headers in [{}, {"Authorization": "Bearer first-key"}, {"Authorization": "Basic first-key-0123"}]:
        for method, path in [("GET", "/v1/jobs"), ("POST", "/v1/jobs"), ("POST", "/v1/imports/prices")]:
            reply = client.request(method, path, headers=headers)
            assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert [client.get(path).status_code for path in ("/healthz", "/metrics", "/docs")] == [200] * 3
    assert client.get("/openapi.json").json()["paths"]["/v1/jobs"]["get"]["security"]

    hers, his = (service.submit(request(), **key, **{"Idempotency-Key": "same"}) for key in (ALICE, BOB))
    assert hers != his
    assert [job["id"] for job in client.get("/v1/jobs", headers=BOB).json()["jobs"]] == [his]
    for method, route in [("GET", ""), ("GET", "/request"), ("GET", "/events"), ("POST", "/cancel"), ("DELETE", "")]:
        assert client.request(method, f"/v1/jobs/{hers}{route}", headers=BOB).status_code == 404
    assert client.get(f"/v1/jobs/{hers}", headers=ALICE).json()["status"] == "queued"
    assert "first-key" not in service.output


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "localhost.rebound.example"},
        {"Host": "[bad"},
    ],
)
def test_without_keys_a_foreign_page_is_refused(service, headers):
    for method in ("GET", "POST"):
        reply = service.client.request(method, "/v1/jobs", json=request(), headers=headers)
        assert reply.status_code == 403
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_the_service_own_page_is_served(service):
    for headers in [{"Origin": service.url}, {"Host": "localhost:9000", "Origin": "http://localhost:9000"}]:
        assert service.client.get("/v1/jobs", headers=headers).status_code == 200


def test_named_origins_and_hosts_are_served(start_service):
    client = start_service("--workers=0", f"--cors-origins={FRIEND}/", "--allowed-hosts=Risk.internal").client
    asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "prefer,content-type"}
    assert client.options("/v1/jobs", headers=asking | {"Origin": FRIEND}).status_code == 200
    reply = client.post("/v1/jobs", json=request(), headers={"Origin": FRIEND, "Host": "risk.internal:8000"})
    assert (reply.status_code, reply.headers["Access-Control-Allow-Origin"]) == (202, FRIEND)
    assert "Location" in reply.headers["Access-Control-Expose-Headers"]
    assert client.post("/v1/jobs", json=request(), headers={"Origin": f"{FRIEND}.other"}).status_code == 403


def test_without_keys_only_loopback_is_bound(folder):
    command = Process(folder, "serve", "--host=0.0.0.0", "--port=0")
    assert command.process.wait(120) == 1
    assert "--allow-unauthenticated" in command.output
    assert not (folder / ".tailgauge").exists()
