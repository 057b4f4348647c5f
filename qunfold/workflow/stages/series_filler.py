"""The inputs of a series: the counts of each step, and one response for all."""

from dataclasses import replace

from qunfold.core.errors import QunfoldError, located, warn
from qunfold.io.stored.inputs import StoredInput
from qunfold.measured import Measured
from qunfold.qubits.means.readings import Reading
from qunfold.readout.counts import Counts
from qunfold.readout.keys import qubit_list
from qunfold.workflow.config.series_sections import SeriesConfig
from qunfold.workflow.folder.series_keys import series_key, series_settings
from qunfold.workflow.stages.filler import Filler


class SeriesFiller(Filler):
    """The steps may have been read on different qubits, so the response covers those of all."""

    def _from_files(self, section: SeriesConfig) -> dict[str, Measured]:
        steps = {}
        for step, source in enumerate(section.measurements or ()):
            with located(f"measurements[{step}]"):
                own = self._read(source, "reco")
                if section.qubits and isinstance(own, Counts):
                    own = replace(own, qubits=qubit_list(section.qubits, may_repeat=True))
                steps[series_key("series", step, ())] = own
        return steps

    def fill(self) -> dict[str, StoredInput]:
        section = self.config.series
        assert section is not None
        with located("series"):
            steps = (
                self._from_files(section) if section.measurements else dict(self._run_circuits())
            )
        read = {
            key: getattr(own, "qubits", None)
            for key, own in steps.items()
            if key.startswith("series/")
        }
        named = [qubit for own in read.values() for qubit in own or ()]
        self.qubits = list(dict.fromkeys(named)) if all(read.values()) else section.qubits
        if self.config.device and section.measurements:
            self._device_run.start([self.qubits or self.config.device.qubits])
        with located("response"):
            self.items["response"] = self._response(self.config.response, is_nominal=True)
        self.items |= {
            key: self._cleaned(key, own) if key in read else own for key, own in steps.items()
        }
        widths = {own.least_width for own in self.items.values() if isinstance(own, Counts)}
        if len(widths) > 1:
            raise QunfoldError(f"series: The steps have {sorted(widths)} bits. Make them alike.")
        series_settings(self.config, *widths)
        self._fill_variations()
        return self.items

    def _cleaned(self, key: str, measured: Measured) -> Counts:
        """inputs.root keeps clean counts alone, so any doubt about their source is said now."""
        with located(key.replace("/step_", ", step ").partition("/")[0]):
            reading = Reading.of_measured(measured, self._nominal)
        warn(reading.notes)
        self.origins |= {key: self.config.seed} if self.config.measures_circuits else {}
        if isinstance(measured, Counts) and measured.is_twirled:
            return Counts.of_twirled(reading.shots, reading.qubits)
        return Counts.of_bits(reading.shots.pooled(), reading.qubits)
