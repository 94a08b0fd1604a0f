"""doccano's own import, labelling and export, without its server. This runs in doccano's venv.

Each line of the input is a call, as JSON, and each line of the output is its result.
"""

import json
import shutil
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import_module("backend.cli")  # It reads DOCCANO_HOME, and tells Django where everything is.
import_module("django").setup()
import_module("django.core.management").call_command("migrate", verbosity=0)
import_module("django.core.management").call_command("create_roles", stdout=sys.stderr)
model = import_module("django.apps").apps.get_model
KIND = "SequenceLabeling"


def _user(name: str) -> Any:
    return model("auth.User").objects.get_or_create(username=name)[0]


def new_project(members: list[str], is_shared: bool) -> int:
    project = model("projects.SequenceLabelingProject").objects.create(
        name="harbour", project_type=KIND, collaborative_annotation=is_shared
    )
    role = model("roles.Role").objects.get(name="project_admin")
    for name in members:
        model("projects.Member").objects.create(project=project, user=_user(name), role=role)
    return int(project.id)


def import_file(project: int, user: str, path: str) -> Any:
    name = import_module("shortuuid").uuid()
    content = import_module("django.core.files.base").ContentFile(Path(path).read_bytes(), name)
    model("django_drf_filepond.TemporaryUpload").objects.create(
        upload_id=name, file_id=name, file=content, upload_name=Path(path).name, upload_type="F"
    )
    task = import_module("data_import.celery_tasks").import_dataset
    return task(_user(user).id, project, "JSONL", [name], KIND)["error"]


def spans_of(project: int, text: str) -> list[Any]:
    spans = model("labels.Span").objects.filter(example__project=project, example__text=text)
    return sorted([span.start_offset, span.end_offset, span.label.text] for span in spans)


def label(project: int, user: str, text: str, spans: list[Any]) -> None:
    """As a person does: put these spans in place of those shown, and approve the text."""
    example = model("examples.Example").objects.filter(project=project, text=text).last()
    shown = model("labels.Span").objects.filter(example=example)
    is_shared = example.project.collaborative_annotation
    (shown if is_shared else shown.filter(user=_user(user))).delete()
    for start, end, name in spans:
        kind, _ = model("label_types.SpanType").objects.get_or_create(project_id=project, text=name)
        model("labels.Span").objects.create(
            example=example, user=_user(user), label=kind, start_offset=start, end_offset=end
        )
    model("examples.ExampleState").objects.get_or_create(example=example, confirmed_by=_user(user))


def export(project: int, folder: str, approved_only: bool) -> None:
    archive = import_module("data_export.celery_tasks").export_dataset(
        project, "JSONL", approved_only
    )
    shutil.unpack_archive(archive, folder)


if __name__ == "__main__":
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), flush=True)
