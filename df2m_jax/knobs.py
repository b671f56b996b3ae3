import os
import types

STATIC = dict(ait=3000, rot=300, it=30, tol=1e-4, steps=300, pin=5, pit=60)
TRACED = dict(
    fast=3.0,
    rough=8.0,
    ascale=0.1,
    alr=0.03,
    eps=1e-2,
    damp=0.8,
    imp=0.5,
    nu=4.0,
    thr=1.1,
    lr=0.01,
    plr=1e-3,
    gar=3.0,
    sample=1.0,
    half=0.25,
    cap=2.0,
    infl=1.0,
    stop=15.0,
    turn=1.0,
    live=99.0,
    shock=3.0,
    lev=0.0,
    elev=0.0,
    pool=0.0,
    epool=0.0,
    updB=1.0,
    wh=1.0,
    sexp=1.0,
    bn=1.0,
    edge=1.0,
    srob=1.0,
    **{
        f"x_{p}": 1.0
        for p in "white level line bend wander short medium season last_curve last_point linear_covariates smooth_covariates deep".split()
    },
    **{
        f"e_{p}": 1.0
        for p in "level line bend wander short medium season linear_covariates smooth_covariates".split()
    },
)
K = types.SimpleNamespace(**{**STATIC, **TRACED, **eval(f"dict({os.environ.get('K', '')})")})
