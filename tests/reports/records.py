from bidsapp.bids.spaces import Space
from bidsapp.results.records.identity import Identity
from bidsapp.results.records.provenance import Provenance
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import Fit, Parcels, ParticipantSummary, Run


def cohort(n_participants):
    """The eighth participant moves far more than the others."""

    def record(number):
        run = Run(
            confounds=[],
            dummy_scans=0,
            dropped_volumes=[],
            repetition_time=2,
            start_time=0,
            bold="",
            volumes=100,
            timeseries="",
            mean_framewise_displacement=0.9 if number == 7 else 0.1 + number % 5 / 100,
        )
        parcels = Parcels(
            kind="volume", dseg=[], n_nodes=999, n_parcels=50 + number % 5, sizes=[], stability=1
        )
        summary = ParticipantSummary(
            identity=Identity(),
            parcels=parcels,
            fit=Fit(n_samples=1),
            space=Space("volume", None),
            meshes=[],
            ensemble=[],
            runs=[run],
        )
        provenance = Provenance({"method": "ward"}, frozenset(), {}, "0.4.0", 1)
        return Record({"sub": f"{number:04d}", "seg": "ward"}, provenance, summary, [])

    return list(map(record, range(n_participants)))
