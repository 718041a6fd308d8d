import json
import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from orthoplex_client import Client

DASHBOARD = Path(__file__).parents[2] / "deploy/grafana/orthoplex.json"


def test_metrics_have_all_that_the_dashboard_shows(server, http, rng):
    docs = Client(server.url).create_collection("measured", 8, index={"seed": 1})
    docs.upsert(range(4000), rng.standard_normal((4000, 8)))
    docs.optimize()
    docs.query_batch(rng.standard_normal((64, 8)), method="lsh")
    docs.optimize()
    docs.upsert(range(4000, 4040), rng.standard_normal((40, 8)))
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = {
        (each.name, *sorted(each.labels.values())): each.value
        for family in families
        for each in family.samples
    }
    assert samples["orthoplex_points", "measured"] == 4040
    assert 0.85 < samples["orthoplex_audited_recall", "measured"] <= 1
    assert samples["orthoplex_request_seconds_count", "200", "querybatch"] >= 1
    assert samples["orthoplex_candidates_count", "lsh"] >= 64
    queries = [
        target["expr"]
        for panel in json.loads(DASHBOARD.read_text())["panels"]
        for target in panel["targets"]
    ]
    assert set(re.findall(r"(?:orthoplex|process)_\w+", " ".join(queries))) <= {
        key[0] for key in samples
    }
