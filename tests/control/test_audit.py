import json

from gateway.control import audit


def write(folder, *entries):
    trail = audit.Audit(folder)
    for entry in entries:
        trail.add(entry)
    trail.close()
    trail.run()
    return trail


def test_the_files_are_bounded_and_the_newest_entries_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "MAX_FILE_BYTES", 4000)
    write(tmp_path, *({"n": n} for n in range(5000)))
    names = ["audit.4.jsonl", "audit.3.jsonl", "audit.2.jsonl", "audit.1.jsonl", "audit.jsonl"]
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(names)
    assert all((tmp_path / name).stat().st_size <= 4000 for name in names)
    numbers = [json.loads(line)["n"] for name in names for line in (tmp_path / name).read_text().splitlines()]
    assert numbers == list(range(numbers[0], 5000))


def test_a_torn_line_does_not_spoil_the_next(tmp_path):
    (tmp_path / "audit.jsonl").write_text('{"format": 1, "id"')
    write(tmp_path, {"id": "a\n1"})
    assert (tmp_path / "audit.jsonl").read_text().splitlines()[1:] == ['{"format": 1, "id": "a\\n1"}']


def test_entries_that_cannot_be_written_are_counted(tmp_path):
    trail = audit.Audit(tmp_path)
    trail.path.unlink()
    trail.path.mkdir()
    trail.add({"id": "a1"})
    trail.close()
    trail.run()
    assert trail.lost == 1
