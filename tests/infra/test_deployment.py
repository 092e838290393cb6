"""The deployment files, checked as far as that goes without Docker or Kubernetes."""

import os
import platform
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
from pipelines.runtime.resources import GPU_LABEL
from tests.support.archives import zipped
from tests.support.audio import tone, write
from tests.support.pages import PAGES
from tsmnet.dsp.kernels.lanes import IMPLIED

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


def docker_steps():
    with (ROOT / "infra/Dockerfile").open("rb") as file:
        return DockerfileParser(fileobj=file).structure


@pytest.mark.parametrize("index", ["TORCH_CPU_INDEX", "TORCH_CUDA_INDEX"])
def test_only_torch_comes_from_its_own_index(tmp_path, index):
    version = re.search(r"(?m)^torch==(.*)", (ROOT / "constraints.txt").read_text())[1] + "+own"
    about = f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\nRequires-Dist: MarkupSafe\n"
    files = {"METADATA": about.encode(), "WHEEL": b"Wheel-Version: 1.0\n", "RECORD": b""}
    wheel = tmp_path / f"torch/torch-{version}-py3-none-any.whl"
    wheel.parent.mkdir()
    wheel.write_bytes(zipped({f"torch-{version}.dist-info/{k}": v for k, v in files.items()}))
    wheel.with_name("index.html").write_text(f'<a href="{wheel.name}">torch</a>')
    [line] = (
        s["value"] for s in docker_steps() if s["instruction"] == "RUN" and index in s["value"]
    )
    variables = {index: tmp_path.as_uri(), "PIP_CONSTRAINT": str(ROOT / "constraints.txt")}
    variables |= {"PIP_CONFIG_FILE": os.devnull, "PATH": str(Path(sys.executable).parent)}
    words = ["/bin/sh", "-c", f"{line} --dry-run --ignore-installed --disable-pip-version-check"]
    assert f"Would install torch-{version}" in subprocess.check_output(
        words, env=variables, text=True
    )


@pytest.mark.full
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the images' processor")
def test_an_images_loops_are_compiled_as_its_user_and_for_any_pod(tmp_path):
    steps = [f"{step['instruction']} {step['value']}" for step in docker_steps()]
    places = [at for at, step in enumerate(steps) if "kernels.ahead" in step]
    assert [steps[at - 2] for at in places] == ["USER 1000"] * 2
    processor = next(step for step in steps if step.startswith("ARG PROCESSOR"))[4:]
    exports = next(step for step in steps if step.startswith("ENV NUMBA"))[4:]
    write(tmp_path / "a.wav", tone(2, 44100, channels=2), 44100)
    script = f"""set -e; {processor}; export {exports}; export NUMBA_CACHE_DIR=cache
        {steps[places[0]][4:]}
        find cache -name '*.nbc' | sort >built
        tsmnet stretch a.wav b.wav --speed 0.8 2>&1
        find cache -name '*.nbc' | sort | cmp - built"""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    said = subprocess.check_output(["sh", "-c", script], cwd=tmp_path, env=os.environ | path)
    assert b"Compiling" not in said and b"Wrote" in said


def test_compose_pins_the_seaweedfs_that_ci_tests():
    version = COMPOSE["services"]["s3"]["image"].partition(":")[2]
    assert f"seaweedfs={version}\n" in (ROOT / ".ci/run").read_text()


def test_both_images_end_as_a_user_other_than_root():
    users = {}
    for step in docker_steps():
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
    assert config["available_node_types"]["gpu"]["labels"] == {GPU_LABEL: "true"}


def test_rays_autoscaler_adds_no_gpu_pod_for_cpu_work_past_the_cpu_groups_limit():
    from ray.autoscaler.v2 import scheduler
    from ray.autoscaler.v2.instance_manager.config import NodeTypeConfig
    from ray.autoscaler.v2.utils import ResourceRequestUtil
    from ray.core.generated.common_pb2 import LabelSelectorOperator

    groups = {
        "cpu": NodeTypeConfig("cpu", 0, 1, resources={"CPU": 1}),
        "gpu": NodeTypeConfig(
            "gpu", 0, 1, resources={"CPU": 8, "GPU": 4}, labels={GPU_LABEL: "true"}
        ),
    }

    def launched(*selectors):
        actors = [ResourceRequestUtil.make({"CPU": 1}, label_selectors=[*selectors])] * 3
        asked = ResourceRequestUtil.group_by_count(actors)
        request = scheduler.SchedulingRequest(False, groups, resource_requests=asked)
        reply = scheduler.ResourceDemandScheduler().schedule(request)
        return {launch.instance_type for launch in reply.to_launch}

    apart = [(GPU_LABEL, LabelSelectorOperator.LABEL_OPERATOR_NOT_IN, ["true"])]
    assert (launched(), launched(apart)) == ({"cpu", "gpu"}, {"cpu"})


@pytest.mark.parametrize("job", ["doctor", "prepare", "train", "evaluate", "stretch"])
def test_each_ray_job_is_a_command_of_ours_for_this_cluster(job):
    assert ray_job(job)["clusterSelector"] == {"ray.io/cluster": "tsmnet"}
    assert ray_job(job)["entrypoint"].startswith(f"python -m jobs.{job} ")
    assert job_options(job)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_use_only_our_commands_and_link_to_files_that_exist(page):
    text = page.read_text().replace("\\\n", " ")
    code = "".join(re.findall(r"(?s)```sh\n(.*?)```", text))
    for line in re.findall(
        r"(?m)(?:^tsmnet |python -m jobs\.)([a-z](?:'[^'\n]*'|[^|#`\n])*)", code
    ):
        assert parse(typer.main.get_command(app), shlex.split(line)), line
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_the_loops_know_the_vectors_of_the_images_processor():
    text = (Path(__file__).parents[2] / "infra/Dockerfile").read_text()
    (processor,) = set(re.findall(r"^ARG PROCESSOR=(.+)", text, re.MULTILINE))
    assert "+avx2" in IMPLIED[processor]  # or they would pick their lanes one by one
