# Writes Pace and Barry's 3,107 counties, and their queen links from zero, into a folder.
suppressMessages(library(sp))
data(elect80, package = "spData")
folder <- commandArgs(trailingOnly = TRUE)[1]
write.csv(as.data.frame(elect80), file.path(folder, "data.csv"), row.names = FALSE)
links <- data.frame(focal = rep(seq_along(e80_queen), lengths(e80_queen)), neighbor = unlist(e80_queen)) - 1
# A county with no neighbour has the single entry 0.
write.csv(links[links$neighbor >= 0, ], file.path(folder, "links.csv"), row.names = FALSE)
