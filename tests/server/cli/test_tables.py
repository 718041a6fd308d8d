from orthoplex_server.cli.common import show_table


def test_a_long_table_looks_like_a_short_one(capsys):
    def shown(rows):
        show_table(["name", "points"], rows)
        return [line.rstrip() for line in capsys.readouterr().out.splitlines()]

    rows = [("[b]\x1b", 1), ("日本語日本語", "2,000")]
    assert shown(rows * 300)[:3] == shown(rows)
