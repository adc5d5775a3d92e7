// An angle bracket with a fillet and two bores, in mm.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 80, 60};
Rectangle(2) = {24, 24, 0, 80, 60, 8};
Disk(3) = {12, 46, 0, 6};
Disk(4) = {64, 12, 0, 6};
BooleanDifference(5) = { Surface{1}; Delete; }{ Surface{2, 3, 4}; Delete; };
Physical Curve("hot bore") = Curve In BoundingBox{5, 39, -1, 19, 53, 1};
Physical Curve("cold bore") = Curve In BoundingBox{57, 5, -1, 71, 19, 1};
Physical Surface("steel") = {5};
