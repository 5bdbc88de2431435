"""Sterpu et al. (2023): the closed NPZ model with weak and strong gamma kernels, written as ODEs."""

from paper import Paper, located

import spatialnpz as npz

paper = Paper(__file__)
type_3 = {"definitions.h": "P^2/(P^2 + K^2)"}

weak = paper.save("fig1", npz.branch, "sterpu-weak", "N_T=0.0005:1.5")
sigmoid = paper.save("fig2", npz.branch, npz.load("sterpu-strong", type_3), "N_T=0.0005:1.5")
for kernel in paper.some(["weak", "strong"]):
    count = paper.grid(60)
    paper.save(
        f"fig3-{kernel}", npz.chart, f"sterpu-{kernel}", [f"tau=0.05:20:{count}", f"N_T=0.001:3:{count}"]
    )
for total in (1.05, 1.2):
    paper.save(
        f"fig4-{total}",
        npz.run,
        npz.load("sterpu-weak", {"N_T": total, "initial.P": 0.12, "time.end": 500, "time.save_every": 0.1}),
    )
for total in (1.05, 1.096, 1.2):
    late = {"N_T": total, "time.end": 800, "time.save_from": 700, "time.save_every": 0.05}
    paper.save(f"fig5-{total}", npz.run, npz.load("sterpu-strong", late))

paper.compare("N_T1, and N_T2 for type II grazing", "0.0028, 0.0418", *located(weak, "transcritical"))
paper.compare("N_T2 for type III grazing", "0.2085", located(sigmoid, "transcritical")[-1])
paper.compare("N_T3, weak kernel", "1.096", *located(weak, "hopf"))
paper.compare("N_T3, strong kernel", "0.955", *located(npz.branch("sterpu-strong", "N_T=0.5:1.5"), "hopf"))
paper.compare(
    "Hopf points for type III grazing up to N_T 1.5",
    "one, at 1.0967 (a misprint)",
    len(located(sigmoid, "hopf")),
)
