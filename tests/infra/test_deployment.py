"""The deployment files, checked as far as that goes without Docker or Kubernetes."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import typer
import yaml
from dockerfile_parse import DockerfileParser

from jobs.cli import app
from tests.support.pages import PAGES

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())
CLUSTER = yaml.safe_load((ROOT / "infra/kuberay/cluster.yaml").read_text())["spec"]


def parse(command, words):
    """Raises if the words are no valid use of the command; runs nothing."""
    while hasattr(command, "commands") and words and words[0] != "--help":
        command, words = command.commands[words[0]], words[1:]
    return command.make_context("test", words).params if words != ["--help"] else {"help": True}


def ray_job(name):
    return yaml.safe_load((ROOT / f"infra/kuberay/{name}.yaml").read_text())["spec"]


def job_options(name):
    return parse(typer.main.get_command(app), [name, *ray_job(name)["entrypoint"].split()[3:]])


def test_compose_fits_its_schema():
    words = [
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        ROOT / "infra/compose.yaml",
    ]
    assert subprocess.run([sys.executable, *words]).returncode == 0


def test_compose_publishes_on_loopback_only_and_holds_no_secret():
    for name, service in COMPOSE["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for key, value in service["environment"].items():
            assert not re.search("SECRET|PASSWORD|TOKEN", key) or re.fullmatch(
                r"\$\{\w+:\?.*\}", value
            )
        assert not name.startswith("ray") or service["environment"]["RAY_AUTH_MODE"] == "token"


def test_compose_starts_ray_and_mlflow_with_flags_that_they_have():
    from mlflow.cli import cli as mlflow
    from ray.scripts.scripts import cli as ray

    for name in ("ray-head", "ray-worker", "ray-gpu-worker", "mlflow"):
        program, *words = re.sub(
            r"\$\{\w+:-(\w+)\}", r"\1", COMPOSE["services"][name]["command"]
        ).split()
        assert parse({"ray": ray, "mlflow": mlflow}[program], words)


def test_both_images_end_as_a_user_other_than_root():
    with (ROOT / "infra/Dockerfile").open("rb") as file:
        steps = DockerfileParser(fileobj=file).structure
    users = {}
    for step in steps:
        if step["instruction"] == "FROM":
            stage = step["value"].split()[-1]
        elif step["instruction"] == "USER":
            users[stage] = step["value"]
        elif step["instruction"] == "COPY":
            assert (ROOT / step["value"].split()[0]).exists()
        elif step["instruction"] == "RUN":
            subprocess.run(["sh", "-n", "-c", step["value"]], check=True)
    assert users == {"cpu": "1000", "cuda": "1000"}


@pytest.mark.parametrize("group", [CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"]])
def test_each_pod_fits_the_kubernetes_schema(group):
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **group["template"]}
    kubernetes_validate.validate(pod, "1.32", strict=True)
    assert pod["spec"]["securityContext"]["runAsNonRoot"]


def test_the_cluster_is_private_and_runs_the_pinned_ray():
    assert (CLUSTER["authOptions"], CLUSTER["headGroupSpec"]["serviceType"]) == (
        {"mode": "token"},
        "ClusterIP",
    )
    assert f"ray=={CLUSTER['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()


def test_rays_autoscaler_reads_the_cluster_as_the_jobs_expect():
    from ray.autoscaler._private.kuberay import autoscaling_config

    resource = {"metadata": {"name": "tsmnet", "namespace": "default"}, "spec": CLUSTER}
    config = autoscaling_config._derive_autoscaling_config_from_ray_cr(resource)

    def most(group, name):
        nodes = config["available_node_types"][group]
        return max(1, nodes["max_workers"]) * nodes["resources"].get(name, 0)

    assert most(config["head_node_type"], "CPU") == 0
    assert most("gpu", "GPU") == job_options("train")["workers"] == job_options("doctor")["workers"]
    assert config["available_node_types"]["gpu"]["max_workers"] == 1  # all on one node
    assert "runtime.device=gpu" in job_options("train")["overrides"]
    assert most("cpu", "CPU") == job_options("prepare")["workers"]
    assert most("cpu", "CPU") == job_options("stretch")["workers"]


@pytest.mark.parametrize("job", ["doctor", "prepare", "train", "evaluate", "stretch"])
def test_each_ray_job_is_a_command_of_ours_for_this_cluster(job):
    assert ray_job(job)["clusterSelector"] == {"ray.io/cluster": "tsmnet"}
    assert ray_job(job)["entrypoint"].startswith(f"python -m jobs.{job} ")
    assert job_options(job)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_use_only_our_commands_and_link_to_files_that_exist(page):
    text = page.read_text().replace("\\\n", " ")
    code = "".join(re.findall(r"(?s)```sh\n(.*?)```", text))
    for line in re.findall(r"(?m)(?:^tsmnet |python -m jobs\.)([a-z][^|#`\n]*)", code):
        assert parse(typer.main.get_command(app), shlex.split(line)), line
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))
