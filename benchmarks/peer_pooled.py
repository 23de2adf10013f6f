"""full_study.toml on the pooled files, with pandas, statsmodels, lifelines and scikit-learn."""

import sys
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lifelines.statistics import multivariate_logrank_test, proportional_hazard_test
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score
from statsmodels.duration.survfunc import CumIncidenceRight
from statsmodels.miscmodels.ordinal_model import OrderedModel

files = sorted(Path(sys.argv[1]).glob("*.csv"))
frames = (pd.read_csv(file, parse_dates=["entry", "exit"]).assign(site=file.stem) for file in files)
rows = pd.concat(frames, ignore_index=True).query("age >= 40")
rows = rows.assign(
    followed=(rows.exit - rows.entry).dt.days,
    band=pd.cut(rows.age, [0, 55, 70, np.inf]),
    relapse=1 * (rows.relapse == "yes"),
    male=1 * (rows.sex == "M"),
)
rows.groupby("treatment")[["age", "marker"]].describe()
for name in ("band", "sex", "stage"):
    pd.crosstab(rows[name], rows.treatment)
for _, part in rows.groupby("treatment"):
    lifelines.KaplanMeierFitter().fit(part.followed, part.died)
    CumIncidenceRight(part.followed, part.died * (2 - part.relapse))
multivariate_logrank_test(rows.followed, rows.treatment, rows.died)
used = rows[["followed", "died", "site", "sex", "treatment", "age", "stage"]]
cox = lifelines.CoxPHFitter().fit(
    used, "followed", "died", strata=["site", "sex"], formula="treatment + age + stage"
)
proportional_hazard_test(cox, used, "identity"), cox.concordance_index_
lifelines.CoxPHFitter().fit(used, "followed", "died", formula="treatment + age")
smf.logit("relapse ~ treatment + np.log(marker)", rows).fit(disp=False)
for part in (*(part for _, part in rows.groupby("site")), rows):
    fit = smf.logit("relapse ~ treatment * sex + np.log(marker)", part).fit(disp=False)
roc_auc_score(fit.model.endog, fit.predict())
calibration_curve(fit.model.endog, fit.predict(), n_bins=10, strategy="quantile")
smf.glm("relapse ~ treatment + sex", rows, family=sm.families.Binomial(sm.families.links.Log())).fit()
smf.negativebinomial("visits ~ treatment + band", rows).fit(disp=False)
OrderedModel(pd.Categorical(rows.stage).codes, rows[["age", "male"]], distr="logit").fit(
    method="bfgs", disp=False
)
