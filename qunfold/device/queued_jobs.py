"""Jobs in a provider's queue. Their ids are stored, and after a crash they are fetched again."""

from __future__ import annotations

import time
from collections.abc import Callable, MutableMapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from qiskit.providers import BackendV2

from qunfold.core.errors import QunfoldError
from qunfold.core.progress import say
from qunfold.device.fingerprints import digest
from qunfold.device.stored_counts import RawCounts

_WAITING = ("INITIALIZING", "VALIDATING", "QUEUED", "RUNNING")


def _status(job: Any) -> str:
    status = job.status() if hasattr(job, "status") else ""
    return str(getattr(status, "name", status))


class Queue:
    """That of one backend.

    Attributes:
        ran_at: when the latest job was run, in seconds since 1970.
    """

    def __init__(
        self,
        backend: BackendV2 | None,
        store: MutableMapping[str, RawCounts] | None,
        fetch: Callable[[str], Any] | None,
        is_simulated: bool,
    ) -> None:
        self._backend, self._store, self._fetch = backend, store, fetch
        self._is_simulated, self.ran_at = is_simulated, 0

    def result(self, submit: Callable[[], Any], describe: Callable[[], object]) -> Any:
        """That of the job which an earlier run left in the queue, or else of a new one."""
        store = self._store
        key = "" if store is None else f"job-{digest(describe())[:32]}"
        for name, submitted in (store or {}).get(key, {}).items():
            if (job := self._fetched(name)) is not None:
                say(f"Fetching job {name}, which was submitted before.")
                return self._awaited(job, None if _status(job) in _WAITING else submitted)
        job = submit()
        if hasattr(job, "job_id"):
            if store is not None:
                store[key] = {job.job_id(): int(time.time())}
                getattr(store, "sync", lambda: None)()
            say(f"Submitted job {job.job_id()}.")
        return self._awaited(job, None)

    def _awaited(self, job: Any, submitted: int | None) -> Any:
        """Its result. One that had ended already ran at a time that only its provider knows."""
        result, self.ran_at = job.result(), submitted or int(time.time())
        with suppress(Exception):
            if submitted:
                stated = job.metrics()["timestamps"]["running"]
                self.ran_at = int(datetime.fromisoformat(str(stated)).timestamp())
        return result

    def _fetched(self, name: str) -> Any:
        """The job of that id; None if it has failed, or died with a simulator's process."""
        service = getattr(self._backend, "service", None)
        fetch = (
            self._fetch
            or getattr(service, "job", None)
            or getattr(self._backend, "retrieve_job", None)
        )
        try:
            if fetch is None:
                raise QunfoldError("the backend has no known way; give the Device `fetch`")
            job = fetch(name)
            status = _status(job)
        except Exception as error:  # each provider has errors of its own
            if self._is_simulated:
                return None
            raise QunfoldError(
                f"Job {name} was submitted before, and cannot be fetched: {error}. Nothing was "
                "submitted in its place. Try again, or to pay for it anew, take a new store or "
                "output folder."
            ) from None
        return None if status in ("CANCELLED", "ERROR") else job
