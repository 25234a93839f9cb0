T = dict(ratio=3.0, lever=8.0, bend=2.0, poor=3.0, reach=(1,), lam=0.5, eps=1.0, diag=0.7, stiff=4.0, robust=30.0,
         merr=0.1, alpha=2.0, per_wrap=4.5, lits=80, distinct=1.5, outer=12, its=40, len0=2.0, lendecay=0.5, mstart=2, mevery=1, guide=0, gfloor=.3, gk=3., bright=1, ref=0.04, elam=0., eeps=0., estiff=0.)
T.update(ratio=6., lam=1., distinct=1., p_outer=30, p_tol=1e-3, p_inertia=0.0, p_wrap=6, p_ltol=1e-3, p_its=200)
