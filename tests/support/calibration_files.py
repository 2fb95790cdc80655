"""Made-up calibrations, in the two layouts that IBM's platform has used."""

NEW_NAME = "ibm_toy_calibrations_2026-01-02T03_04_05Z.csv"
# A line of four qubits. Qubit 3 has failed its calibration.
NEW_TABLE = [
    row.split("|")
    for row in [
        "Qubit|T1 (us)|T2 (us)|Readout assignment error|Prob meas0 prep1|Prob meas1 prep0|"
        "Readout length (ns)|Single-qubit gate length (ns)|√x (sx) error|Pauli-X error|CZ error|"
        "Gate length (ns)|RZZ error|MEASURE_2 error|Operational",
        "0|300.5|12.25|0.01|0.015|0.005|2200|32|0.0002|0.0003|1:0.002|1:68|1:0.5|0.3|Yes",
        "1|250.125|200.75|0.02|0.03|0.01|2200|32|0.0004|0.0004|2:0.004;0:0.002|2:84;0:68||0.3|Yes",
        "2|100.5|90.5|0.03|0.03|0.03|2200|32|0.0005|0.0005|1:0.004|1:84;3:68||0.3|Yes",
        "3|||0.5|0.5|0.5|2200|32||||2:68||0.5|No",
    ]
]
NEW = "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in NEW_TABLE)
# Each link is listed once, from its control, and there is no length for a pulse.
OLD = (
    "Qubit,Frequency (GHz),T2 (µs),T1 (µs),Readout assignment error ,Prob meas0 prep1 ,"
    "Prob meas1 prep0 ,Readout length (ns),√x (sx) error ,Pauli-X error ,ECR error ,"
    "Gate time (ns)\n"
    "0,4.6,150.5,170.5,0.004,0.006,0.002,1244.4444444444443,0.0001,0.0001,undefined,undefined\n"
    "1,4.7,290.5,320.5,0.014,0.012,0.016,1244.4444444444443,0.0002,0.0002,"
    "1_2:0.005; 1_0:0.006,1_2:533.3333333333333; 1_0:568.8888888888889\n"
    "2,4.8,160.5,180.5,0.026,0.026,0.026,1244.4444444444443,0.0003,0.0003,undefined,undefined\n"
)
