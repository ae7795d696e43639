import json
import struct

import pytest
from wandb.proto.wandb_internal_pb2 import Record

BLOCK = 32768


def records(folder):
    """Of an offline run. Its file is a LevelDB log after a header of 7 bytes."""
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    content, at, whole = path.read_bytes(), 7, b""
    while at + 7 <= len(content):
        length, kind = struct.unpack_from("<HB", content, at + 4)
        whole, at = whole + content[at + 7 : at + 7 + length], at + 7 + length
        at += -at % BLOCK if -at % BLOCK < 7 else 0
        if kind in (1, 4):
            yield Record.FromString(whole)
            whole = b""


def logged(folder):
    found = list(records(folder))
    updates = [item for each in found for item in (*each.config.update, *each.run.config.update)]
    run = next(each.run for each in found if each.HasField("run"))
    return run, {item.key: json.loads(item.value_json) for item in updates if item.key}


def test_each_run_of_a_sweep_has_its_name_and_its_configuration(lti_command, tmp_path):
    small = ["data.sizes=[16]", "data.validation_batches=1", "model.network.widths=[8]", "model.network.depths=[1]"]
    sweep = ["seed=3,4", "schedule.learning_rate=1e-3", "trainer.max_steps=1", "logger=wandb", f"output={tmp_path}"]
    assert lti_command("train", "--multirun", "experiment=unet", *small, *sweep).status == 0
    (first, one), (second, other) = (logged(tmp_path / name) for name in "01")
    assert (one["seed"], other["seed"], other["schedule"]["learning_rate"]) == (3, 4, 1e-3)
    assert one["data"]["sizes"] == [16]
    assert first.display_name.startswith("unet ")
    assert "seed=3" in first.display_name
    assert second.display_name == first.display_name.replace("seed=3", "seed=4")
    assert first.run_group == second.run_group != ""
    assert first.run_id != second.run_id


def test_a_comparison_logs_its_tables_and_pictures(lti_command, tmp_path):
    small = ["methods=[fbp]", "sizes=[16]", "count=2", "reference=false"]
    assert lti_command("evaluate", *small, "logger=wandb", "logger.name=mine", f"output={tmp_path}").status == 0
    run, config = logged(tmp_path)
    assert (run.display_name, run.run_group, config["methods"]) == ("mine", "", ["fbp"])
    (cases,) = tmp_path.glob("wandb/offline-run-*/files/media/table/cases*")
    assert len(json.loads(cases.read_text())["data"]) == 2
    assert any(tmp_path.glob("wandb/offline-run-*/files/media/images/*.png"))


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_a_missing_wandb_names_its_extra(command, refused, monkeypatch, tmp_path):
    monkeypatch.setattr("lti.core.loggers.find_spec", lambda _: None)
    assert "lti-tomo[wandb]" in refused(command, "logger=wandb", f"output={tmp_path / 'run'}")
    assert not any(tmp_path.iterdir())
