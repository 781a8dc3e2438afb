"""Write the fixture that pins the current saved format. Never rewrite an old one."""

import gzip
import pickle
import warnings
from pathlib import Path

import spatialnl as snl
from spatialnl.base.storage import FORMAT_VERSION

warnings.simplefilter("ignore", snl.SpatialWarning)
data, w = snl.datasets.load_columbus()
data = data.assign(
    side=data.EW.map({0: "west", 1: "east"}), INC=data.INC.mask(data.index == 7)
)
plain = "CRIME ~ INC + np.log(HOVAL) + side"
fits = [
    snl.SAR.from_formula(plain, data, w).fit("2sls"),
    *(
        kind.from_formula(plain, data, w).fit()
        for kind in (snl.SDM, snl.SLX, snl.SEM, snl.SDEM)
    ),
    *(
        kind.from_formula(
            plain, data, w, w_error=snl.sphere_of_influence(data), transform="r"
        ).fit()
        for kind in (snl.SAC, snl.SARMA)
    ),
    snl.YatchewSAR.from_formula(plain, data, w).fit(),
    snl.SplineSAR.from_formula("CRIME ~ bs(INC, df=4) + s(HOVAL, k=5)", data, w).fit(
        "mcmc", draws=50
    ),
    snl.PSARANN.from_formula(
        plain, data, w, hidden="INC", dist="t", df=5
    ).select_neurons([1]),
    snl.NonlinearSAR.from_formula(
        "CRIME ~ tp(INC, df=4) + cr(HOVAL, df=3)", data, w
    ).fit(),
    snl.GWR.from_formula("CRIME ~ INC + HOVAL", data).fit(),
]
saved = [
    {
        "file": pickle.dumps(res, protocol=4),
        "params": res.params.to_numpy().tolist(),
        "bse": res.bse.to_numpy().tolist(),
        "change": res.counterfactual(data.assign(INC=0.9 * data.INC + 1)).tolist(),
    }
    for res in fits
]
with open(Path(__file__).with_name(f"saved_v{FORMAT_VERSION}.pickle.gz"), "xb") as file:
    file.write(gzip.compress(pickle.dumps(saved, protocol=4), mtime=0))
